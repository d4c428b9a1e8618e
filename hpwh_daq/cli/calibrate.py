"""The `calibrate` group."""

import typer

from hpwh_daq.cli import calibrations, procedures

calibrate = typer.Typer(help="Correct a channel: value = gain × raw + offset.")
calibrate.command("set")(calibrations.set_)
calibrate.command("list")(calibrations.list_)
calibrate.command()(calibrations.revert)
for procedure in (procedures.reference, procedures.match, procedures.bucket):
    calibrate.command(rich_help_panel="Procedures on site")(procedure)
