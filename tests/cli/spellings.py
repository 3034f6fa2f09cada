"""The flags that a command's parser knows."""

from unittest.mock import patch

import jsonargparse

from torch_afdm.cli.main import main


def spellings_of(command):
    """Return each spelling of each flag, but for those of Lightning's trainer."""

    class Caught(BaseException):
        pass

    parse = jsonargparse.ArgumentParser.parse_args

    def catch(parser, *arguments, **options):
        if parser.prog.startswith(f"torch-afdm {command}"):
            raise Caught(parser)
        return parse(parser, *arguments, **options)

    with patch.object(jsonargparse.ArgumentParser, "parse_args", catch):
        try:
            main([command])
        except Caught as caught:
            [parser] = caught.args
    spellings = (word for action in parser._actions for word in action.option_strings)
    return {word for word in spellings if not word.startswith(("--trainer.", "--print_"))}
