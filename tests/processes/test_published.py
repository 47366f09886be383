"""Two published models, each written from its description."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxregen as rg
from jaxregen.laws import Exponential, Gamma, LogNormal, Normal, Truncated
from jaxregen.processes import AnyOf, Arrivals, Chance, Resource, Schedule, Set, System, Use

pytestmark = pytest.mark.study


class SkilledCentre(System):
    """The simple multi-skill example of ContactCenters, by Buist and L'Ecuyer. In minutes."""

    def by_period(self, *values):
        """The last shift stays until the line is clear."""
        return Schedule(values, ends=[120, 240, 10_000])

    def resources(self):
        return {"a": Resource(self.by_period(12, 18, 9)), "b": Resource(self.by_period(15, 20, 11))}

    def per_run(self):
        return {"busyness": Gamma(28.7, 1 / 28.7)}

    def flows(self, busyness):
        def lasting(*rates):
            return lambda call, _: Exponential(jnp.array(rates)[call.period])

        def calls(groups, *rates):
            options = {"name": "call", "patience": lasting(0.3, 0.4, 0.2), "late": 1 / 3}
            steps = [Set(period=lambda _, state: state.part)]
            steps += [Use(groups, lasting(0.5, 0.6, 0.4), **options)]
            return Arrivals(self.by_period(*(busyness * x for x in rates)), steps, until=360)

        return {
            "type 0": calls("a", 4.2, 5.3, 3.2),
            "type 1": calls(AnyOf("a", "b"), 5.1, 4.3, 4.8),
            "type 2": calls("b", 6.3, 5.2, 4.8),
        }


def test_the_call_centre_with_skills():
    """The published half-widths are those of 95% intervals. The level has three digits."""
    published = {
        "served/call": (4297.3, 27.2),
        "abandoned/call": (910.3, 34.2),
        "service_level/call": (0.501, 0.01),
    }
    options = {"until": "emptied", "replications": 4000, "measures": list(published)}
    result = rg.finite_horizon(SkilledCentre(), key=KEY, **options)
    print(result)
    for name, (value, half_width) in published.items():
        assert result[name].stderr < half_width / 3
        assert abs(result[name].value - value) < half_width + 2 * result[name].stderr


HOURLY = [2.367, 2.8, 8.833, 10.433, 14.8, 26.267, 31.4, 18.067, 16.467]
HOURLY += [12.033, 11.6, 28.867, 18.033, 11.5, 5.3, 4.067, 2.2, 2.1]
WAITS = {"triage": "wait_triage", "registration": "wait_reg", "examination": "wait_exam"}


def lognormal(mean, variance):
    spread = math.log1p(variance / mean**2)
    return LogNormal(math.log(mean) - spread / 2, math.sqrt(spread))


class UrgentCare(System):
    """Nelson (2013), as in Monks and Harper's treat-sim. In minutes."""

    def resources(self):
        units = {"bay": 1, "clerk": 1, "room": 3, "cubicle": 1, "trauma room": 2, "trauma bed": 1}
        return {name: Resource(count) for name, count in units.items()}

    def flows(self):
        trauma = [Use("trauma room", Exponential(1 / 90)), Use("trauma bed", lognormal(30, 4))]
        others = [
            Use("clerk", lognormal(5, 2), name="registration"),
            Use("room", Truncated(Normal(16, math.sqrt(3)), low=0.5), name="examination"),
            Chance(0.6, Use("cubicle", lognormal(13.3, 2))),
        ]
        steps = [Use("bay", Exponential(1 / 3), name="triage"), Chance(0.12, trauma, others)]
        rates = Schedule([rate / 60 for rate in HOURLY], ends=range(60, 1081, 60))
        return {"patient": Arrivals(rates, steps)}


def test_the_urgent_care_centre_against_many_runs_of_treat_sim():
    """treat-sim 3.0 thins with the rate at the last arrival, and not at the next. That is no
    Poisson process with the published rates, so its arrivals are replaced by one."""
    treat_sim = pytest.importorskip("treat_sim.model")

    class Centre(treat_sim.TreatmentCentreModel):
        def arrivals_generator(self):
            for number in itertools.count():
                yield self.env.timeout(random.exponential(60 / max(HOURLY)))
                if random.uniform(0, max(HOURLY)) < HOURLY[int(self.env.now // 60) % 18]:
                    is_trauma = self.args.p_trauma_dist.sample()
                    kind = treat_sim.TraumaPathway if is_trauma else treat_sim.NonTraumaPathway
                    patients.append(kind(number, self.env, self.args))
                    self.env.process(patients[-1].execute())

    random, days, sums = np.random.default_rng(0), 3000, []
    for day in range(days):
        patients = []
        Centre(treat_sim.Scenario(random_number_set=day)).run(1140)
        waits = [[getattr(p, name, -1) for p in patients] for name in WAITS.values()]
        done = sum(patient.total_time >= 0 for patient in patients)
        sums.append([(sum(x for x in own if x >= 0), sum(x >= 0 for x in own)) for own in waits])
        sums[-1].append((done, 1))
    tops, bottoms = np.transpose(sums, (2, 0, 1))
    means = tops.sum(axis=0) / bottoms.sum(axis=0)
    errors = (tops - means * bottoms).std(axis=0) / bottoms.mean(axis=0) / math.sqrt(days)
    names = [*(f"finished_wait/{name}" for name in WAITS), "finished/patient"]
    result = rg.finite_horizon(UrgentCare(), key=KEY, time=1140, replications=2e4, measures=names)
    print(result, means, errors, sep="\n")
    for name, mean, error in zip(names, means, errors, strict=True):
        assert abs(result[name].value - mean) < 4 * np.hypot(error, result[name].stderr) < mean / 20
