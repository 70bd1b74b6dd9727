"""Plants a fault in production code, by putting a wrapper around a public function."""

import sys
from collections.abc import Callable
from typing import NamedTuple

_PACKAGES = ("actors", "supervisor", "transport")


class Wrapper(NamedTuple):
    """`call` takes the real function, and then that function's arguments."""

    real: Callable
    call: Callable


def around(*functions):
    """Make a fault, which is a list of wrappers, of the decorated function. Faults can be added."""
    for function in functions:
        names = function.__qualname__.replace("__init__", "init").split(".")
        assert not any(name.startswith("_") for name in names), f"{function} is private"
    return lambda call: [Wrapper(function, call) for function in functions]


def plant(patch, fault):
    """Plant the fault, and return a list that collects the mistakes of its wrappers.

    A wrapper that no longer fits the code would crash an actor, and that might pass for the fault.
    """
    mistakes = []
    for wrapper in fault:
        wrapped = _wrapped(wrapper, mistakes)
        for owner in _owners(wrapper.real):
            patch.setattr(owner, wrapper.real.__name__, wrapped)
    return mistakes


def _wrapped(wrapper, mistakes):
    def wrapped(*arguments, **keywords):
        try:
            return wrapper.call(wrapper.real, *arguments, **keywords)
        except (AttributeError, NameError, TypeError, ValueError) as error:
            mistakes.append(error)
            raise

    return wrapped


def _owners(function):
    """Return a method's class, or else each module of the product that has the function."""
    class_name, _, name = function.__qualname__.rpartition(".")
    if class_name:
        return [getattr(sys.modules[function.__module__], class_name)]
    return [
        module
        for path, module in sys.modules.copy().items()
        if path.partition(".")[0] in _PACKAGES and vars(module).get(name) is function
    ]
