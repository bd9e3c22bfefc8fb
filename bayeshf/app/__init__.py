"""Presentation: model definitions, studies, the report and the command line."""
