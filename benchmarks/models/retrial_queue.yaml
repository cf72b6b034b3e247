name: Retrial queue with a finite orbit
parameters: {C: 250, K: 2000, lambda: 245, nu: 0.05}
states: {busy: 0..C, orbit: 0..K}
transitions:
  enter: {do: busy += 1, rate: lambda}
  refuse: {when: busy == C, do: orbit += 1, rate: lambda}
  retry: {do: orbit -= 1; busy += 1, rate: orbit*nu}
  leave: {do: busy -= 1, rate: busy}
measures:
  waiting: mean(orbit)
