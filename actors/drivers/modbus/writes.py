"""Makes one request of as many of a module's outputs as it can carry.

A *run* is a row of neighbouring coils, which function 15 writes at once.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from actors.drivers.modbus.output import Level, ModuleOutput
from actors.drivers.modbus.pdu import (
    PASSING,
    AnyRequest,
    ExceptionCode,
    Function,
    Request,
    WriteCoils,
)
from actors.drivers.permits import LONG_AGO

_LONGEST_RUN = 128


class Word(NamedTuple):
    """A register that holds outputs, as last read."""

    value: int
    asked_at: int = LONG_AGO


class Write(NamedTuple):
    request: AnyRequest
    outputs: list[ModuleOutput]
    """Those of the wanted ones that it switches."""


class Writes:
    def __init__(self) -> None:
        self.words: dict[int, Word] = {}
        self.takes_runs: bool | None = None
        """Whether the module obeys function 15. None until it has been tried."""
        self._first_run_on: list[ModuleOutput] | None = None
        """What function 15 has switched on first, until that has been read back."""
        self._coils: dict[int, ModuleOutput] = {}
        self._registers: dict[int, list[ModuleOutput]] = {}

    def wire(self, outputs: Iterable[ModuleOutput]) -> None:
        self._coils = {}
        self._registers = {}
        for output in outputs:
            if output.bit.bit is None:
                self._coils[output.bit.number] = output
            else:
                self._registers.setdefault(output.bit.number, []).append(output)

    def take_over(self, former: "Writes") -> None:
        """Keep the last reading of each register in which an output may be on.

        A blind write sets the other bits as they once were, which no mere precaution is worth (S2).
        """
        self.words = {
            number: word
            for number, word in former.words.copy().items()
            if any(each.row.state.may_be_on for each in former._registers.get(number, ()))
        }
        self.doubt_words()

    def doubt_words(self) -> None:
        """Count the registers as unread, since the module may have restarted."""
        self.words = {number: Word(word.value) for number, word in self.words.items()}

    def running_beside(self, output: ModuleOutput) -> list[ModuleOutput]:
        """Return the outputs that are on in the same register. A write would set them anew."""
        if output.bit.bit is None:
            return []
        others = (each for each in self._registers[output.bit.number] if each is not output)
        return [each for each in others if each.permit is not None]

    def together(
        self, first: ModuleOutput, wanted: Collection[ModuleOutput], *, as_run: bool
    ) -> list[ModuleOutput]:
        """Return `first`, and the wanted outputs that the same request can carry."""
        if first.bit.bit is not None:
            return [each for each in self._registers[first.bit.number] if each in wanted]
        if not as_run or len(wanted) == 1:
            return [first]
        found = [first]
        for step in (-1, 1):
            for distance in range(1, _LONGEST_RUN // 2):
                output = self._coils.get(first.bit.number + step * distance)
                # An "on" is never written twice, since the module may have restarted meanwhile.
                if output is None or not (output in wanted or output.level is Level.OFF):
                    break
                if output in wanted:
                    found.append(output)
        return found

    def answered(self, write: Write) -> None:
        if self._is_trial(write):
            self.takes_runs = True
        is_run_on = isinstance(write.request, WriteCoils) and any(write.request.value)
        if is_run_on and self._first_run_on is None:
            self._first_run_on = list(write.outputs)

    def was_ignored(self, output: ModuleOutput, *, reads_on: bool) -> bool:
        """Take a reading. Return True if the module has answered function 15, and not obeyed."""
        if not self._first_run_on or output not in self._first_run_on:
            return False
        self._first_run_on.remove(output)
        if not reads_on:
            self.takes_runs = False
        return not reads_on

    def missed(self, write: Write) -> None:
        """Stop using function 15 if its first try went unanswered: the module may ignore it."""
        if self._is_trial(write):
            self.takes_runs = False

    def lacks_runs(self, write: Write, code: int) -> bool:
        """Return True if this refusal only says that the module needs function 5."""
        if self._is_trial(write) and code not in (*PASSING, ExceptionCode.FAILURE):
            self.takes_runs = False
        return isinstance(write.request, WriteCoils) and self.takes_runs is False

    def _is_trial(self, write: Write) -> bool:
        return isinstance(write.request, WriteCoils) and self.takes_runs is None

    def write(self, outputs: list[ModuleOutput]) -> Write:
        """Return the request that sets these outputs as their permits say.

        Our own bits never come from a reading, which may lag (S3).
        """
        _, number, bit = outputs[0].bit
        if bit is not None:
            word = self.words[number].value
            for each in self._registers[number]:
                assert each.bit.bit is not None
                mask = 1 << each.bit.bit
                word = word | mask if each.permit is not None else word & ~mask
            return Write(Request(Function.WRITE_REGISTERS, number, word), outputs)
        if len(outputs) == 1:
            is_on = outputs[0].permit is not None
            return Write(Request(Function.WRITE_COIL, number, is_on), outputs)
        numbers = [each.bit.number for each in outputs]
        run = range(min(numbers), max(numbers) + 1)
        levels = tuple(self._coils[each].permit is not None for each in run)
        return Write(WriteCoils(Function.WRITE_COILS, run.start, levels), outputs)
