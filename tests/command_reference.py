"""Writes docs/reference/commands.md from the commands' own help. `make commands` runs it."""

import click

from kdel.cli import main
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "commands.md"


def sections(command, name, parent=None):
    context = click.Context(command, parent, name, terminal_width=98, max_content_width=98, **command.context_settings)
    yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    for child in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from sections(command.get_command(context, child), child, context)


def text():
    introduction = "# Commands\n\nThis page is generated from the help of each command, by `make commands`.\n"
    return "\n".join([introduction, *sections(main, "kdel")])


if __name__ == "__main__":
    PAGE.write_text(text())
