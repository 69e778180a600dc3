rule signal:
    """Noiseless realisations, for the transfer function."""
    input:
        jobs.inputs("signal"),
    output:
        store=directory(jobs.store("signal")),
    log:
        jobs.log("signal"),
    priority: 1  # long jobs first, so that short ones fill the end
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("signal"),
        runtime=jobs.runtime("signal"),
    params:
        command=jobs.command("signal"),
    shell:
        "{params.command} >{log:q}"


rule noise:
    """Noise realisations, for the mean noise."""
    input:
        jobs.inputs("noise"),
    output:
        store=directory(jobs.store("noise")),
    log:
        jobs.log("noise"),
    priority: 1  # long jobs first, so that short ones fill the end
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("noise"),
        runtime=jobs.runtime("noise"),
    params:
        command=jobs.command("noise"),
    shell:
        "{params.command} >{log:q}"


rule signal_noise:
    """Realisations of the fiducial sky with noise, for the covariance."""
    input:
        jobs.inputs("signal_noise"),
    output:
        store=directory(jobs.store("signal_noise")),
    log:
        jobs.log("signal_noise"),
    priority: 1  # long jobs first, so that short ones fill the end
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("signal_noise"),
        runtime=jobs.runtime("signal_noise"),
    params:
        command=jobs.command("signal_noise"),
    shell:
        "{params.command} >{log:q}"


rule ranges:
    """Noiseless realisations of one broad range of ell each, for the power that moves far in ell."""
    input:
        jobs.inputs("ranges"),
    output:
        store=directory(jobs.store("ranges")),
    log:
        jobs.log("ranges"),
    priority: 1  # long jobs first, so that short ones fill the end
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("ranges"),
        runtime=jobs.runtime("ranges"),
    params:
        command=jobs.command("ranges"),
    shell:
        "{params.command} >{log:q}"


rule tilted:
    """Noiseless realisations of a sky unlike the theory, which check the response."""
    input:
        jobs.inputs("tilted"),
    output:
        store=directory(jobs.store("tilted")),
    log:
        jobs.log("tilted"),
    priority: 1  # long jobs first, so that short ones fill the end
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("tilted"),
        runtime=jobs.runtime("tilted"),
    params:
        command=jobs.command("tilted"),
    shell:
        "{params.command} >{log:q}"


rule spectra:
    """The pseudo-spectra of stored realisations through one window."""
    input:
        jobs.inputs("spectra"),
    output:
        store=directory(jobs.store("spectra")),
    log:
        jobs.log("spectra"),
    conda:
        "../envs/cmbmaster.yaml"
    threads: 1
    resources:
        mem_mb=jobs.memory("spectra"),
        runtime=jobs.runtime("spectra"),
    params:
        command=jobs.command("spectra"),
    shell:
        "{params.command} >{log:q}"
