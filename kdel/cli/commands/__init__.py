"""The commands of kdel. Each parses its options, calls the library, and prints the result.

A command's docstring is its help text. `protect`, `verify` and `repair` share the module `archive`, and `completion` is
defined here. Every other command is in the module that is named after it, such as `encode`.
"""

import click
from click.shell_completion import get_completion_class


@click.command(short_help="Print a tab-completion script for your shell.")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print a script that adds tab completion of kdel's commands and flags to your shell.

    To turn it on, put the line for your shell into its start-up file:

    \b
      eval "$(kdel completion bash)"     in ~/.bashrc
      eval "$(kdel completion zsh)"      in ~/.zshrc, after compinit
      kdel completion fish | source      in ~/.config/fish/config.fish
    """
    completer = get_completion_class(shell)
    assert completer is not None
    click.echo(completer(ctx.find_root().command, {}, "kdel", "_KDEL_COMPLETE").source())
