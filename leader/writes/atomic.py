"""The results of a group of writes that must be applied whole, when one of them cannot be."""

from collections.abc import Sequence

from tao.messages.public import WriteResult

# For the writes beside the one that failed. Whoever answers the caller gives them that one's error.
_PASSED_OVER = WriteResult(False, 0, 0)


def results_if_refused(trial: Sequence[WriteResult | None], sequence: int) -> list[WriteResult | None] | None:
    """None if the trial run shows that all can be applied. `sequence` is their slot's, from before it."""
    for index, result in enumerate(trial):
        if result is None:
            return [None] * len(trial)
        if result.error is not None:
            results: list[WriteResult | None] = [_PASSED_OVER] * len(trial)
            is_stored = result.version <= sequence  # A later version was made by the trial alone.
            results[index] = WriteResult(
                False, result.id * is_stored, result.version * is_stored, result.error
            )
            return results
    return None
