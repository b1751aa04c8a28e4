"""The habits of a caller that makes transactions and atomic reads, on the cells of `cells.py`."""

from dataclasses import replace
from inspect import isawaitable
from time import monotonic

from tao import EdgeWrite
from tao.model.errors import error_for
from tests.faults.judging.history import Kind, Op, Outcome
from tests.faults.workload import cells
from tests.faults.workload.caller import Caller
from tests.faults.workload.cells import BACKWARDS, FORWARDS, EdgesQuestion, ObjectQuestion


class Transactor(Caller):
    def transact_by_checks(self):
        """For a stock client."""
        self.random.choice([self.check_and_write] * 3 + [self.write_blindly, self.write_plainly])()

    def transact_by_function(self):
        """For one of tao's own clients."""
        self.random.choice([self.run_function] * 3 + [self.write_blindly, self.find_name])()

    def read_atomically(self):
        group, strong = self._clients.groups.latest, self.random.random() < 0.2
        everything = cells.everything_in(group)
        questions = self.random.sample(everything, self.random.choice([2, 4, 8, len(everything)]))
        op = Op(Kind.VIEW, (), strong=strong)
        with self._recording(op):
            reply = self.client.read_batch(cells.queries_of(questions), atomic=True, strong=strong)
            op.seen = cells.seen_in(questions, reply.results)

    def check_and_write(self):
        group = self._clients.groups.pick()
        questions, written = self._plan(group)
        is_atomic = self.random.random() < 0.5
        read = Op(Kind.VIEW if is_atomic else Kind.GLANCE, ())
        with self._recording(read):
            queries = cells.queries_of(questions)
            results = self.client.read_batch(queries, atomic=is_atomic, want_versions=True).results
            read.seen = cells.seen_in(questions, results)
        if read.ok:
            answers = cells.answers_to(questions, results)
            checks = [check for question, own in answers for check in question.checks(own)]
            self._commit(group, written if self.random.random() < 0.9 else [], read.seen, checks)

    def write_blindly(self):
        group = self._clients.groups.pick()
        ids = cells.ids_in(group)
        written = [("object", id_) for id_ in self.random.sample(ids, self.random.randint(1, 3))]
        self._commit(group, [*written, ("edge", *self.random.choices(ids, k=2))])

    def write_plainly(self):
        group = self._clients.groups.pick()
        ends = self.random.choices(cells.ids_in(group), k=2)
        cell = ("edge", *ends) if cells.takes_plain_writes(*ends) else ("object", ends[0])
        self._commit(group, [cell], is_plain=True)

    def find_name(self):
        name = self.random.choice(cells.names_in(self._clients.groups.latest))
        strong = self.random.random() < 0.5
        op = Op(Kind.VIEW if strong else Kind.GLANCE, (), strong=strong)
        with self._recording(op):
            if found := self.client.find_object(cells.ACCOUNT, cells.NAME, name, strong=strong):
                op.seen = [cells.seen_in_object(found.id, found.fields, found.version)]
                assert op.seen[0].name == name, f"{found} was found by the name {name}"

    def run_function(self):
        """Each run of the function has a tag of its own, and all but the last count as refused."""
        group = self._clients.groups.pick()
        questions, written = self._plan(group)
        op = Op(Kind.TRANSACT, ())

        def write(tx, reply):
            op.value, op.seen = self._new_tag(), cells.seen_in(questions, reply.results)
            writes = self._writes(op, group, written)
            return tx.write_batch(*_by_sort([each for own in writes.values() for each in own]), atomic=True)

        async def write_later(tx, reading):
            await write(tx, await reading)

        def function(tx):
            if op.value is not None:
                self._clients.history.ops.append(replace(op, outcome=Outcome.CONFLICT, ended=monotonic()))
                op.value, op.seen, op.written = None, (), None
            reply = tx.read_batch(cells.queries_of(questions))
            return write_later(tx, reply) if isawaitable(reply) else write(tx, reply)

        with self._recording(op):
            self.client.transaction(function)

    def _plan(self, group):
        """What to read, and the cells to write. Two or three ids, so that transactions often cross."""
        random, ids = self.random, cells.ids_in(group)
        one, other = random.sample(ids[: random.choice([3, 6])], 2)
        types = random.choice([FORWARDS, BACKWARDS])
        objects = [ObjectQuestion(one), ObjectQuestion(other)]
        edges = [EdgesQuestion(types, *ends, False) for ends in ((one, [other]), (other, [one]))]
        edge = cells.edge_cell(types[0], one, other)
        return random.choice(
            [
                (objects, [("object", one), ("object", other)]),  # A transfer.
                (objects, [("object", one)]),  # Two of these could skew.
                (edges, [edge]),  # A follow, unless blocked.
                ([EdgesQuestion(types, other, ids, True)], [edge]),  # Two of these could miss a phantom.
                ([EdgesQuestion(types, one, ids, True), objects[1]], [("object", other), edge]),
            ]
        )

    def _commit(self, group, written, seen=(), checks=(), *, is_plain=False):
        op = Op(Kind.TRANSACT, (), value=self._new_tag(), seen=seen)
        writes = self._writes(op, group, written, is_plain=is_plain)
        edges, objects = _by_sort([*checks, *(each for own in writes.values() for each in own)])
        with self._recording(op):
            reply = self.client.write_batch(edges, objects, atomic=not is_plain)
            results = dict(zip(map(id, edges + objects), reply.edges + reply.objects, strict=True))
            if error := next((each.error for each in results.values() if each.error), None):
                raise error_for(error.code, error.message)
            op.written = {cell: results[id(own[0])].version for cell, own in writes.items()}
            assert all(op.written.values()), f"a write has no version in {reply}"

    def _writes(self, op, group, written, *, is_plain=False):
        if written and not is_plain and self.random.random() < 0.3:
            written = [*written, ("receipt", op.value)]
        op.written = dict.fromkeys(written)
        return {
            cell: cells.writes_of(cell, op.value, self.random, group, is_plain=is_plain) for cell in written
        }


def _by_sort(writes):
    edges = [each for each in writes if isinstance(each, EdgeWrite)]
    return edges, [each for each in writes if not isinstance(each, EdgeWrite)]
