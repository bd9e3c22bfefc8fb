"""Prices from `tariff.json`, in plain Python, as `docs/tariff-file.md` describes it."""

from bisect import bisect_right


def look_up(table, inputs, column):
    row = next(r for r in table["rows"] if r["levels"] == [inputs[key] for key in table["keys"]])
    values = row.get(column, [1.0] * len(row["relativity"]))
    if table["number"] is None or len(values) == 1:
        return values[0]
    at = row["at"]
    x = min(max(inputs[table["number"]], at[0]), at[-1])
    i = min(bisect_right(at, x), len(at) - 1)
    return values[i - 1] + (values[i] - values[i - 1]) * (x - at[i - 1]) / (at[i] - at[i - 1])


def expected_cost(tariff, inputs):
    cost = tariff["base"] * inputs["Exposure priced"] * inputs["Experience factor"]
    cost, scale = cost * inputs.get("Severity given", 1), 1
    for table in tariff["tables"]:
        if table["number"] == "Limit over scale":
            inputs = inputs | {"Limit over scale": inputs["Limit of a claim"] / scale}
        cost *= look_up(table, inputs, "relativity")
        scale *= look_up(table, inputs, "scale")
    return cost


def premium(tariff, lines, current=None):
    amount, covered = (
        sum(expected_cost(tariff, line) for line in lines),
        lines[0]["Exposure priced"] > 0,
    )
    for step in tariff["steps"]:
        operation, value = step["operation"], step.get("value")
        if operation == "multiply":
            amount *= value
        elif operation == "add if covered":
            amount += value * covered
        elif operation == "gross up":
            amount /= 1 - value
        elif operation == "select":
            amount *= dict(zip(step["levels"], step["factors"], strict=True)).get(
                lines[0][step["key"]], 1
            )
        elif operation == "minimum if covered":
            amount = max(amount, value * covered)
        elif current:
            if operation in ("cap change", "cap cut"):
                amount = max(amount, current * (1 - value))
            if operation in ("cap change", "cap rise"):
                amount = min(amount, current * (1 + value))
    return amount
