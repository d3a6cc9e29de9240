import logging
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

from profiler.calls.silence import quietly


def speak(name):
    print(name, file=sys.stderr)
    logging.getLogger(__name__).error(name)
    warnings.warn(name, stacklevel=1)


def test_only_the_tracing_thread_is_silenced(capsys, caplog, recwarn):
    before = sys.stderr, logging.getLogRecordFactory(), list(warnings.filters)
    with ThreadPoolExecutor(1) as other, quietly():
        with quietly():
            speak("inner")
        speak("outer")
        other.submit(speak, "other").result()
    speak("after")
    assert capsys.readouterr().err.split() == caplog.messages == [str(x.message) for x in recwarn] == ["other", "after"]
    assert (sys.stderr, logging.getLogRecordFactory(), warnings.filters) == before
