"""One file a command. Each parses its options, calls the library, and prints."""

import click
from click.shell_completion import get_completion_class


@click.command(short_help="Print the script that completes kdel in your shell.")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the script that completes kdel's commands and flags.

    \b
      eval "$(kdel completion bash)"     in ~/.bashrc
      eval "$(kdel completion zsh)"      in ~/.zshrc, after compinit
      kdel completion fish | source      in ~/.config/fish/config.fish
    """
    completer = get_completion_class(shell)
    assert completer is not None
    click.echo(completer(ctx.find_root().command, {}, "kdel", "_KDEL_COMPLETE").source())
