"""An LLM server with continuous batching: each token takes longer in a larger batch. In seconds."""

import jax

import jaxregen as rg
from jaxregen.laws import Exponential, LogNormal, Scaled
from jaxregen.processes import Arrivals, Hold, Resource, System, Use


class Server(System):
    prompt: float = 0.08
    tokens: float = 200.0

    def resources(self):
        return {"slot": Resource(32), "prefill": Resource(1), "decoder": Resource(None)}

    def flows(self):
        def tokens_a_second(state):
            return 1 / (0.01 + 0.0005 * state.busy["decoder"])

        read = Use("prefill", Exponential(1 / self.prompt))
        write = Use("decoder", Scaled(LogNormal(-0.32, 0.8), self.tokens), speed=tokens_a_second)
        return {"request": Arrivals(Exponential(4.0), Hold("slot", [read, write]))}


if __name__ == "__main__":
    print(result := rg.steady_state(Server(), key=jax.random.key(0), measures="sojourn/request"))
    slope = result["sojourn/request"].grad
    gains = {"prompts": slope.prompt * 0.008, "answers": slope.tokens * 20}
    best = max(gains, key=gains.get)
    print(f"Make the {best} 10% shorter: a request then ends {gains[best]:.2f} s sooner.")
