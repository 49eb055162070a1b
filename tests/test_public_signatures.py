"""An editor and `help()` can show an argument only if the signature names it."""

import inspect

import dpsketch_beam
from dpsketch_beam import transforms


def functions_of(member):
    """Yields a function, or this package's public methods of a class and of the classes in it."""
    if not inspect.isclass(member):
        if callable(member) and str(getattr(member, "__module__", "")).startswith("dpsketch_beam"):
            yield member
        return
    for name in dir(member):
        if name in ("__init__", "__new__") or not name.startswith("_"):
            yield from functions_of(getattr(member, name))


def test_every_public_signature_is_written_out_with_types():
    members = [getattr(each, name) for each in (dpsketch_beam, transforms) for name in each.__all__]
    functions = {function for member in members for function in functions_of(member)}
    assert {dpsketch_beam.Ledger.publish, transforms.CountDistinct.PerKey.__init__} <= functions
    faults = [
        f"{function.__qualname__}({parameter})"
        for function in functions
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        or (parameter.annotation is parameter.empty and parameter.name not in ("self", "cls"))
    ]
    assert faults == []
