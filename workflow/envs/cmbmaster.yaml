# What the jobs import, at the versions of envs/requirements.txt. They find cmbmaster itself beside the scripts.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - astropy==8.0.3
      - camb==2.0.5
      - chardet==7.8.0
      - ducc0==0.42.0
      - emcee==3.1.6
      - fgspectra==1.4.1
      - h5py==3.16.0
      - healpy==1.20.1
      - jinja2==3.1.6
      - matplotlib==3.11.2
      - numba==0.68.1
      - numpy==2.4.6
      - pandas==3.1.2
      - pydantic==2.14.4
      - pyerfa==2.0.1.5
      - pyyaml==6.0.5
      - ruamel-yaml==0.19.1
      - sacc==2.4
      - scipy==1.17.1
      - zarr==3.1.6
