# conda env create -f environment.yml && conda activate bispectra && python run_all.py
name: bispectra
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - astropy>=6.1
  - camb>=2.0
  - ducc0>=0.39
  - healpy>=1.17.3
  - numba>=0.61
  - numpy>=2.0
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - matplotlib>=3.9
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - nbclient>=0.10
  - nbformat>=5.10
  - papermill>=2.6
  - pillow>=10
  - pip
  - pip:
      - -e .
