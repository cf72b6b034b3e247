name: A cell with voice and video calls, and guard channels for their handovers
kind: loss
parameters: {C: 120}
capacity: C
classes:
  voice:
    new: {arrival: C/4, service: 1, threshold: C - 4}
    handover: {arrival: C/5, service: 1.5}
  video:
    channels: 4
    new: {arrival: C/80, service: 0.2, threshold: C - 8}
    handover: {arrival: C/100, service: 0.3}
