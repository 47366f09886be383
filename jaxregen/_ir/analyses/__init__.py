"""What the engine proves of a traced step before it runs: jumps, kinks, tails and sparsity."""
