"""What the instructions say about load, deadlock, regeneration and IPA."""
