# A test keeps this list in step with pyproject.toml.
name: bayeshf
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - filelock>=3.15
  - formulaic>=1.2.2,<2
  - h5netcdf>=1.6
  - h5py>=3.12
  - jinja2>=3.1
  - matplotlib>=3.9
  - narwhals>=2
  - numba>=0.62
  - numpy>=2.1
  - openpyxl>=3.1
  - pandas>=3.0
  - pooch>=1.8
  - pyarrow>=18
  - python-calamine>=0.4
  - rdata>=1.0
  - rich>=14
  - scipy>=1.18
  - threadpoolctl>=3.5
  - typer>=0.20
  - xarray>=2026.1
  - xlrd>=2.0
  - xlsxwriter>=3.2
  - dask>=2025.10
  - distributed>=2025.10
  - pip
  - pip:  # conda-forge may lack these in the versions that are needed
      - arviz>=1.3,<2
      - arviz-stats>=1.3.3
      - nutpie>=0.16.11,<0.17
      - pymc>=6.5,<7
      - pytensor>=3.4,<4
      - --editable .
