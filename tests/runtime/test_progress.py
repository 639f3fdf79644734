"""The time left, against a clock of the test's own."""

from invtap.runtime import progress


def lines(monkeypatch, capsys, events):
    report = progress.reporter(True, "{} of {}", progress.to_count)
    for now, done, planned in events:
        monkeypatch.setattr(progress.time, "monotonic", lambda now=now: now)
        report(done, planned)
    return capsys.readouterr().err.splitlines()


def test_compilation_is_not_in_the_pace(monkeypatch, capsys):
    events = [(0, 1, 10), (50, 2, 10), (100, 3, 10), (105, 4, 10)]
    assert lines(monkeypatch, capsys, events) == ["4 of 10, about 30 s left"]


def test_further_work_has_a_pace_of_its_own(monkeypatch, capsys):
    events = [(0, 3, 4), (10, 4, 4), (60, 4, 12), (70, 5, 12)]
    assert lines(monkeypatch, capsys, events)[-1] == "5 of 12, about 70 s left"
