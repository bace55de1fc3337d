"""The real day of GRACE-A as normal equations."""

import blocknorm as bn


def real_day(d, *, code=True, pulse_sigma=1e-5, ambiguities=384):
    clock = bn.Clock(times=d["clock_time"])
    ambiguity = bn.Ambiguity(count=ambiguities)
    pulse = bn.Pulses(times=d["pulse_time"])
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=pulse, gain=d["gain"], transition=d["transition"]
    )
    neq = bn.NormalEquations(clock, ambiguity, orbit)
    neq.observe(
        d["phase_misclosure"],
        orbit.at(d["phase_interval"], d["phase_partial"]),
        clock.at(d["phase_clock"]),
        ambiguity.at(d["phase_ambiguity"]),
        sigma=0.008,
        name="phase",
    )
    if code:
        neq.observe(
            d["code_misclosure"],
            orbit.at(d["code_interval"], d["code_partial"]),
            clock.at(d["code_clock"]),
            sigma=1.0,
            name="code",
        )
    if pulse_sigma is not None:
        neq.constrain(pulse, sigma=pulse_sigma, mean=d["pulse_prior_mean"], name="prior")
    return neq
