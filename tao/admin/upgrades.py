"""What an operator must know, during an upgrade, about the nodes of older releases."""

from collections.abc import Iterator
from dataclasses import replace
from ssl import SSLContext

from tao.admin.nodes import poll_nodes
from tao.catalog.upgrade import excludes_old_nodes
from tao.catalog.view import ClusterView
from tao.model.errors import TaoError

_TWO_RELEASES_OLD = (
    "node {} is two releases old, and cannot run beside this release: upgrade it to the previous release"
    " before you start any node of this one"
)


async def warn_of_incompatible_nodes(view: ClusterView, tls: SSLContext | None) -> list[str]:
    """Warns of live nodes from before the previous release. Only those have no process id in their stats."""
    old = replace(view, nodes=tuple(node for node in view.nodes if node.address in view.old_nodes))
    # A leader need not answer: since the previous release, a holder's id ends with its lease's period.
    says_period = {each.address: each.period_s is not None for each in view.leases.values() if each.holder}
    warnings = []
    for address, answer in (await poll_nodes(old, tls, lambda _: True, 0)).items():
        if not isinstance(answer, TaoError):
            is_too_old = answer.process_id is None
        elif address in says_period:
            is_too_old = not says_period[address]
        else:
            warnings.append(f"node {address} does not answer, so its release is unknown: {answer.message}")
            continue
        if is_too_old:
            warnings.append(_TWO_RELEASES_OLD.format(address))
    return warnings


def warn_of_excluded_nodes(view: ClusterView) -> Iterator[str]:
    """Of older nodes that were paused, cut off or starting when the cluster passed the point of no return."""
    if excludes_old_nodes(view.layout):
        for address in view.old_nodes:
            yield f"node {address} is of an older release, which this cluster can no longer use: upgrade it"
