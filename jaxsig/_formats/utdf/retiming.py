"""The timing records of a controller under new splits."""

from collections.abc import Mapping

from jaxsig._formats.utdf.controllers import DIGITS, Controller, Phase, around

# For each code of Referenced To: the event that the offset times, and whether it is that of the
# first or the last of the reference phases.
_REFERENCES = {
    0: ("Start", max),
    1: ("Yield", min),
    2: ("End", min),
    3: ("Start", min),
    4: ("Yield170", min),
}

Times = dict[str, dict[str, float]]  # seconds, by record and column


def retime(controller: Controller, splits: Mapping[int, float]) -> Times:
    """Every record that depends on the splits, which are in seconds and by phase number."""
    timing, cycle = controller.timing, controller.cycle
    before = _events(controller, {n: phase.split for n, phase in controller.phases.items()})
    after = _events(controller, splits)
    # The longest ring of a barrier starts with it, even in a file where others start late.
    first = max(controller.barriers[0], key=lambda ring: _stated_length(controller, ring))[0]
    shift = timing.need("Start", first.column)
    shift += _reference(controller, before) - _reference(controller, after)
    offset = controller.plan.get("Offset")

    times: Times = {}
    for record, events in after.items():
        times[record] = {column: around(time + shift, cycle) for column, time in events.items()}
        if record != "End":
            times[f"Local{record}"] = {
                column: around(time + shift - offset, cycle) for column, time in events.items()
            }
    times["MaxGreen"] = times["ActGreen"] = {
        phase.column: round(splits[number] - phase.clearance, DIGITS)
        for number, phase in controller.phases.items()
    }
    return times


def _events(controller: Controller, splits: Mapping[int, float]) -> Times:
    """When each phase starts, yields and ends, counted from the start of the first barrier."""
    timing = controller.timing
    events: Times = {"Start": {}, "End": {}, "Yield": {}, "Yield170": {}}
    barrier_start = 0.0
    for rings in controller.barriers:
        for ring in rings:
            time = barrier_start
            for phase in ring:
                column = phase.column
                # Where a phase rests in walk, Yield170 is earlier by the pedestrians' clearance.
                stated = timing.get("Yield", column, timing.need("End", column) - phase.clearance)
                lead = around(stated - timing.get("Yield170", column, stated), controller.cycle)
                events["Start"][column] = time
                time += splits[phase.number]
                events["End"][column] = time
                events["Yield"][column] = time - phase.clearance
                events["Yield170"][column] = time - phase.clearance - lead
        barrier_start = time
    return events


def _reference(controller: Controller, events: Times) -> float:
    """The time that the offset refers to; without a reference phase, the start of the cycle."""
    plan = controller.plan
    record, which = _REFERENCES.get(int(plan.get("Referenced To")), _REFERENCES[0])
    # 206 stands for phases 2 and 6.
    columns = [f"D{number}" for number in divmod(int(plan.get("Reference Phase")), 100)]
    return which((events[record][c] for c in columns if c in events[record]), default=0.0)


def _stated_length(controller: Controller, ring: list[Phase]) -> float:
    timing, cycle = controller.timing, controller.cycle
    span = timing.need("End", ring[-1].column) - timing.need("Start", ring[0].column)
    return around(span, cycle) or cycle
