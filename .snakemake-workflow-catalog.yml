usage:
  mandatory-flags:
    desc: >-
      No flags are needed, but the Snakefile imports the cmbmaster library to check the config and plan the jobs.
      Install this repository with pip into the environment that has Snakemake; see docs/install.md.
  software-stack-deployment:
    conda: true
    apptainer: false
    apptainer+conda: false
  report: true
