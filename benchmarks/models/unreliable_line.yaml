name: Four machines that break down, with finite buffers between them, near saturation
parameters:
  K: 32
  speed: [1, 1.05, 1.02, 1.04]
  failure: 0.01
  repair: 0.1
states:
  buffer[i in 1..3]: 0..K
  down[i in 0..3]: 0..1
transitions:
  feed: {when: "down[0] == 0", do: "buffer[1] += 1", rate: "speed[0]"}
  pass[i in 1..2]: {when: "down[i] == 0", do: "buffer[i] -= 1; buffer[i + 1] += 1", rate: "speed[i]"}
  deliver: {when: "down[3] == 0", do: "buffer[3] -= 1", rate: "speed[3]"}
  fail[i in 0..3]: {do: "down[i] += 1", rate: failure}
  mend[i in 0..3]: {do: "down[i] -= 1", rate: repair}
measures:
  stock: mean(sum(buffer[i] for i in 1..3))
