"""`testbed schema`"""

from testbed.cli import common


def command(as_json: common.Json = False) -> None:
    """Print the JSON schema with which an editor checks a settings file.

    `testbed init` saves it as config.schema.json, and names it in the first line of config.yaml. After an upgrade,
    save it again. It checks each setting alone. The testbed also checks units, and the rules between settings.
    """
    from testbed.settings.schema import json_schema, schema_text

    if as_json:
        common.print_json(json_schema())
    else:
        print(schema_text(), end="")
