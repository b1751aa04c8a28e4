cimport cython

from leader.fencing.held_slots cimport HeldSlots
from leader.plans.batch_plan cimport BatchPlan
from leader.writes.guesses cimport Guesser
from leader.writes.submissions cimport Submission, answer, answer_all
from leader.writes.transaction cimport SqlTransaction
from tao.native.memory cimport i64
from tao.routing.operations cimport Operation
from tao.storage.writes.stored cimport SlotRow, Stored

cdef int FINISH, FIRST_STEP, HOLD, INCREMENT_OBJECT, MATCH, POP, RESOLVE


@cython.final
cdef class Committer:
    cdef readonly i64 commits, commits_without_read, repeats
    cdef HeldSlots _held_slots
    cdef Guesser _guesser
    cdef object _database, _connections, _locks, _stream, _results, _feed, _limits, _observer, _offers, _threads
    cdef bint _closed

    @cython.locals(head=Operation, each=Operation, now=double, lock_loads=i64, is_plain=bint, only_holds=bint, names=set, owners=dict, transaction=SqlTransaction, guesser=Guesser, stored=Stored)
    cdef SqlTransaction _begin(self, list heads, bint may_guess)
    @cython.locals(submission=Submission, each=Operation)
    cdef object _refusal_of(self, Operation head, set names)
    @cython.locals(each=Operation)
    cdef int _look_up_step(self, Operation head, dict owners) except -1
    cdef int _add_partner(self, Operation write, dict owners) except -1
    @cython.locals(each=Operation)
    cdef bint _answer_again(self, Operation head) except -1
    cdef list _take_note(self, SqlTransaction transaction, BatchPlan plan)


@cython.locals(fence=SlotRow)
cdef dict _sequences(BatchPlan plan)
@cython.locals(index=i64)
cdef int _answer_planned(BatchPlan plan) except -1
