"""One self-contained HTML page about an emulator."""

from bayesemu.report.page import write_report

__all__ = ["write_report"]
