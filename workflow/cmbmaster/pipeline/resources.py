"""What each job asks a scheduler for."""

from cmbmaster.pipeline.plan import Job, Plan


def memory_mb(plan: Plan, job: Job, attempt: int = 1) -> int:
    return 2000 * attempt


def runtime_minutes(plan: Plan, job: Job, attempt: int = 1) -> int:
    return 60 * attempt
