"""A call centre with skills: two teams share one of three kinds of call. In minutes."""

import jax

import jaxregen as rg
from jaxregen.laws import Exponential
from jaxregen.processes import AnyOf, Arrivals, Resource, System, Use


class Centre(System):
    talk: dict[str, float]

    def resources(self):
        return {"sellers": Resource(14), "experts": Resource(16)}

    def flows(self):
        def calls(kind, rate, team):
            talk = Exponential(1 / self.talk[kind])
            call = Use(team, talk, name="call", patience=Exponential(0.3), late=1 / 3)
            return Arrivals(Exponential(rate), call)

        teams = {"sales": "sellers", "billing": AnyOf("sellers", "experts"), "faults": "experts"}
        rates = {"sales": 4.2, "billing": 5.1, "faults": 6.3}
        return {kind: calls(kind, rates[kind], team) for kind, team in teams.items()}


centre = Centre({"sales": 2.0, "billing": 2.0, "faults": 2.0})

if __name__ == "__main__":
    print(result := rg.steady_state(centre, key=jax.random.key(0), measures="service_level/call"))
    slopes = result["service_level/call"].grad.talk
    best = min(slopes, key=slopes.get)
    print(f"Cut the {best} calls: 6 s less adds {-10 * slopes[best]:.1f} points of service level.")
