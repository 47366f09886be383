"""The rollouts and the critic with which a policy is trained."""
