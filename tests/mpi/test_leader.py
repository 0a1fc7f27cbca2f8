"""Whatever rank 0 calls on a shared object, the other ranks join in."""

import launch


def test_methods_and_properties_need_no_registering():
    code = """
        from mpi4py import MPI
        import pytest
        from fegame.mpi import parallel
        from fegame.mpi.leader import Leader

        comm = MPI.COMM_WORLD

        class Part:
            plain = 7

            def total(self, *, factor):
                return comm.allreduce(factor * (comm.rank + 1))

            @property
            def ranks(self):
                return comm.allreduce(1)

            def fail(self):
                with parallel.shared_failure(comm):
                    1 / (comm.rank - 1)

        leader = Leader(comm)
        part = leader.share(Part())
        with pytest.raises(ZeroDivisionError):
            leader.lead(lambda: part.fail())
        assert leader.lead(lambda: (part.total(factor=2), part.ranks, part.plain)) == (6, 2, 7)
    """
    launch.run_code(2, code)
