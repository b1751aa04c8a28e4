"""The results of a run of writes that must be applied whole, when one of them cannot be."""

from collections.abc import Callable, Sequence

from tao.messages.public import ErrorCode, WriteResult

# For the writes beside the one that failed. Whoever answers the caller gives them that one's error.
_PASSED_OVER = WriteResult(False, 0, 0)


def results_if_refused(
    trial: Sequence[WriteResult | None], id_and_version: Callable[[int], tuple[int, int]]
) -> list[WriteResult | None] | None:
    """None if the trial shows that all can be applied. `id_and_version` gives a write's row as it stays."""
    for index, result in enumerate(trial):
        if result is None:
            return [None] * len(trial)
        if result.error is not None:
            results: list[WriteResult | None] = [_PASSED_OVER] * len(trial)
            is_denied = result.error.code == ErrorCode.DENIED  # Then its version is not the caller's to know.
            results[index] = result if is_denied else WriteResult(False, *id_and_version(index), result.error)
            return results
    return None
