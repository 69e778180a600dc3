rule sky:
    """Theory spectra, beams and the pixel window."""
    input:
        jobs.inputs("sky"),
    output:
        store=directory(jobs.store("sky")),
    log:
        jobs.log("sky"),
    localrule: jobs.is_light("sky")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("sky"),
        runtime=jobs.runtime("sky"),
    params:
        command=jobs.command("sky"),
    shell:
        "{params.command} >{log:q}"


rule pointing:
    """Reduce the pointing to pixel indices, once."""
    input:
        jobs.inputs("pointing"),
    output:
        store=directory(jobs.store("pointing")),
    log:
        jobs.log("pointing"),
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("pointing"),
        runtime=jobs.runtime("pointing"),
    params:
        command=jobs.command("pointing"),
    shell:
        "{params.command} >{log:q}"


rule noise_model:
    """Read the noise model, or estimate it from the data."""
    input:
        jobs.inputs("noise_model"),
    output:
        store=directory(jobs.store("noise_model")),
    log:
        jobs.log("noise_model"),
    localrule: jobs.is_light("noise_model")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("noise_model"),
        runtime=jobs.runtime("noise_model"),
    params:
        command=jobs.command("noise_model"),
    shell:
        "{params.command} >{log:q}"


rule coverage:
    """Hits and weights of every map."""
    input:
        jobs.inputs("coverage"),
    output:
        store=directory(jobs.store("coverage")),
    log:
        jobs.log("coverage"),
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("coverage"),
        runtime=jobs.runtime("coverage"),
    params:
        command=jobs.command("coverage"),
    shell:
        "{params.command} >{log:q}"


rule coupling:
    """A window, its moments and its coupling matrix."""
    input:
        jobs.inputs("coupling"),
    output:
        store=directory(jobs.store("coupling")),
    log:
        jobs.log("coupling"),
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("coupling"),
        runtime=jobs.runtime("coupling"),
    params:
        command=jobs.command("coupling"),
    shell:
        "{params.command} >{log:q}"


rule validate:
    """The checks that every simulation waits for."""
    input:
        jobs.inputs("validate"),
    output:
        store=directory(jobs.store("validate")),
    log:
        jobs.log("validate"),
    localrule: jobs.is_light("validate")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("validate"),
        runtime=jobs.runtime("validate"),
    params:
        command=jobs.command("validate"),
    shell:
        "{params.command} >{log:q}"


rule data_maps:
    """The maps of the data."""
    input:
        jobs.inputs("data_maps"),
    output:
        store=directory(jobs.store("data_maps")),
        files=jobs.files("data_maps"),
    log:
        jobs.log("data_maps"),
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("data_maps"),
        runtime=jobs.runtime("data_maps"),
    params:
        command=jobs.command("data_maps"),
    shell:
        "{params.command} >{log:q}"


rule data_spectra:
    """The pseudo-spectra of the data."""
    input:
        jobs.inputs("data_spectra"),
    output:
        store=directory(jobs.store("data_spectra")),
    log:
        jobs.log("data_spectra"),
    localrule: jobs.is_light("data_spectra")
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("data_spectra"),
        runtime=jobs.runtime("data_spectra"),
    params:
        command=jobs.command("data_spectra"),
    shell:
        "{params.command} >{log:q}"
