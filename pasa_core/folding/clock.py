"""A partition's own time, which its records alone move, and a few wrong ones cannot."""

from dataclasses import dataclass, field

import numpy as np

from pasa_core.arrays import Ints, Mask

# The latest records vote on the time. So a true jump is followed once just over half this many
# have made it, and fewer wrong dates than that move it by one step at most.
VOTERS = 64
# Looking further ahead than this for the next move is wasted when moves are frequent.
_LOOK_AHEAD = 1024


@dataclass
class Clock:
    """`now` is the newest pane that is believed, and `recent` holds the voters' panes."""

    now: int = 0
    recent: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def settled(self) -> bool:
        """Until then the time may yet go back, since the very first date can be the wrong one."""
        return len(self.recent) == VOTERS

    def run(self, panes: Ints) -> int:
        """How many of these records to note at once: only the last of them can move the time."""
        if not self.settled:
            return 1
        ahead = panes > self.now
        if not ahead[first := int(ahead.argmax())]:
            return len(panes)
        next_few = panes[first : first + _LOOK_AHEAD]
        every = np.concatenate([self.recent, panes[max(0, first - VOTERS) : first]])[-VOTERS:]
        every = np.concatenate([every, next_few])

        def votes(cast: Mask) -> Ints:
            running = np.cumsum(cast)
            return running[VOTERS:] - running[:-VOTERS]

        jumps = votes(every > self.now) > VOTERS // 2
        steps = (next_few == self.now + 1) & _is_firm(
            votes(every >= self.now), votes(every == self.now - 1)
        )
        moves = np.flatnonzero(jumps | steps)
        return first + (int(moves[0]) + 1 if len(moves) else len(next_few))

    def note(self, panes: Ints) -> None:
        """Take the records of one `run`."""
        was_settled = self.settled
        self.recent = recent = np.concatenate([self.recent, panes[-VOTERS:]])[-VOTERS:]
        if was_settled and recent[-1] <= self.now:
            return
        majority = int(np.sort(recent)[(len(recent) - 1) // 2])
        if not was_settled or majority > self.now:
            self.now = majority
        elif recent[-1] != self.now + 1:
            return
        while self.now + 1 in recent and _is_firm(
            (recent >= self.now).sum(), (recent == self.now - 1).sum()
        ):
            self.now += 1


def _is_firm(as_new: Ints, one_older: Ints) -> Mask:
    """Whether the last step has enough voters behind it to take another. Else wrong dates, each a
    step past the last, could lead the time away."""
    return 2 * as_new >= one_older
