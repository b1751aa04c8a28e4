"""All of the checks, in the order in which their repairs help one another."""

from tao.admin.check.caches import check_caches
from tao.admin.check.counts import check_counts, check_objects
from tao.admin.check.findings import Report
from tao.admin.check.indexes import check_indexes
from tao.admin.check.inverses import check_inverses
from tao.admin.check.options import CheckOptions
from tao.admin.check.placement import check_placement
from tao.admin.check.replicas import check_replicas
from tao.admin.session import AdminSession


async def run_checks(session: AdminSession, options: CheckOptions) -> Report:
    report = Report(options.repair)
    layout = session.layout
    for name in layout.database_urls:
        database = session.databases.named(name, layout)
        await check_placement(session, database, report)
        await check_counts(session, database, options, report)
        await check_objects(database, options, report)
    await check_inverses(session, options, report)
    await check_indexes(session, options, report)
    await check_replicas(session, options, report)
    await check_caches(session, options, report)
    return report
