import os
import signal
import warnings


def killed_at(owner, name, work, *, when=lambda *arguments: True):
    """Does the work in a fork, which is killed just before the first such call of this function."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # About forking with threads.
        child = os.fork()
    if child == 0:
        original = getattr(owner, name)

        def die(*arguments, **options):
            if when(*arguments):
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*arguments, **options)

        try:
            setattr(owner, name, die)
            work()
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
