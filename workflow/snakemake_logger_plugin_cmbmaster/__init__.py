"""`snakemake --logger cmbmaster`: progress, warnings and errors, in place of a paragraph for every job.

Snakemake imports this whenever it starts, and finds it by its name. It must not import cmbmaster, which a Snakefile
may take from another place.
"""

import logging
import sys

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

from snakemake_logger_plugin_cmbmaster.progress import Work, display_on

MOST_WARNINGS = 20
# What Snakemake says of a failed run, which the workflow's last line says better.
_SAID_BETTER = ("run_stage.py", "Exiting because a job execution failed", "At least one job did not complete")
_SHOWN = ("Nothing to be done", "Complete log", "Terminating processes", "Will exit after", "Trying to restart")


class LogHandler(LogHandlerBase):
    """Turns Snakemake's records of jobs into a display of progress, and passes on the few others that matter.

    A dry run is left to Snakemake's own handler.
    """

    has_filter = True
    has_formatter = False
    writes_to_file = False
    needs_rulegraph = False

    def __post_init__(self) -> None:
        self._work = Work()
        self._display = display_on(sys.stderr, self._work)
        self._has_started = False
        self._warnings = 0  # since the jobs started
        self._our_jobs: set[int] = set()  # Snakemake's numbers for cmbmaster's jobs, as against those of users' rules

    @property
    def writes_to_stream(self) -> bool:
        return not self.common_settings.dryrun

    def emit(self, record: logging.LogRecord) -> None:
        if not self.writes_to_stream:
            return
        try:
            text = None if self._follow_progress(record) else self._text_of(record)
            if text:
                self._display.say(text)
        except OSError:
            self.handleError(record)

    def close(self) -> None:
        self._display.close()
        super().close()

    def _follow_progress(self, record: logging.LogRecord) -> bool:
        """Note what a record tells of the run's progress, and return whether that is all it tells."""
        event, fields = getattr(record, "event", None), vars(record)
        if event == LogEvent.WORKFLOW_STARTED:
            self._has_started = True
        elif event == LogEvent.RUN_INFO and "stats" in fields:
            self._work.total = fields["stats"]["total"]
        elif event == LogEvent.JOB_INFO:
            store = next((output for output in fields["output"] if output in self._work.expected), "")
            if store:
                self._our_jobs.add(fields["jobid"])
            self._work.start(fields["jobid"], fields["rule_name"], store)
            self._display.update()
        elif event == LogEvent.JOB_FINISHED:
            self._work.finish(fields["job_id"])
        elif event == LogEvent.PROGRESS:
            self._work.done, self._work.total = fields["done"], fields["total"]
            self._display.update()
        else:
            return False
        return True

    def _text_of(self, record: logging.LogRecord) -> str | None:
        """What to show of a record, if anything."""
        fields, message = vars(record), record.getMessage()
        if "expected_seconds" in fields:  # the workflow's opening lines bring the time that it expects of each job
            self._work.expected |= fields["expected_seconds"]
            return message
        if getattr(record, "event", None) == LogEvent.JOB_ERROR:
            self._work.fail(fields["jobid"])
            if fields["jobid"] in self._our_jobs:
                return f"A {fields['rule_name']} job failed."  # the run's last line says why
            return self.format(record)
        if record.levelno == logging.WARNING:
            return self._warning(message)
        if record.levelno > logging.WARNING:
            return None if any(words in message for words in _SAID_BETTER) else self.format(record)
        if message.startswith("Complete log"):
            self._display.close()
        if message.startswith(_SHOWN):
            return message
        if not self._has_started and not message.startswith("Assuming unrestricted"):
            return self.format(record)
        return None

    def _warning(self, message: str) -> str | None:
        """A warning's `message`, unless the jobs have already given too many to read."""
        if self._has_started:
            self._warnings += 1
        if self._warnings <= MOST_WARNINGS:
            return message
        if self._warnings == MOST_WARNINGS + 1:
            return "There are more warnings, in the report and in the complete log."
        return None
