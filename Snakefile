include: "workflow/Snakefile"


rule default:
    default_target: True
    """Snakemake takes no default target from an included file."""
    input:
        rules.all.input,
