"""A network of one's own: at each step, a small one reads the gradients on every subcarrier."""

import torch
from torch import nn


class GradientSteps(nn.Module):
    def __init__(self, problem, steps=8, width=16):  # It gets the problem if it asks for one.
        super().__init__()
        self.problem = problem
        inputs = len(problem.engine.terms()) + 2
        self.log_mu = nn.Parameter(torch.linspace(0, 2, steps))  # mu rises step by step.
        self.networks = nn.ModuleList(
            nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, 1))
            for _ in range(steps)
        )

    def forward(self, x):
        bounds = self.problem.project(torch.full_like(x.real, torch.pi))
        share = move = torch.zeros_like(bounds)  # theta over its bound, and its last change
        for log_mu, network in zip(self.log_mu, self.networks, strict=True):
            slopes = self.problem.gradients(x, share * bounds, log_mu.exp())
            slopes = slopes * (self.problem.n * bounds).unsqueeze(-1)  # They are now near 1.
            move = network(torch.cat([slopes, torch.stack([share, move], -1)], -1)).squeeze(-1)
            share = (share + move).clamp(-1, 1)
        return share * bounds
