function mpc = traps
% A base of 10 MVA, bus numbers with gaps, a reference angle of 25 degrees, phase shifters of 30 and 150 degrees,
% a branch of almost no impedance, elements out of service, an isolated bus, and two machines on one bus.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
  40  1  0   0    0  0    1  1  -5   20  1  1.1  0.9;
  7   3  0   0    0  0    1  1  25   110 1  1.1  0.9;
  12  1  9   3    0  0    1  1  25   110 1  1.1  0.9;
  13  1  4   1.5  0  2    1  1  25   110 1  1.1  0.9;
  99  4  2   1    0  0    1  1  0    110 1  1.1  0.9;
  20  2  1   0.5  0  0    1  1  25   110 1  1.1  0.9;
  41  1  5   2    0.1 0   1  1  -5   20  1  1.1  0.9;
  500 1  0.6 0.2  0  0    1  1  -155 0.4 1  1.1  0.9;
];
mpc.gen = [
  12  3  0  9   -9   1     10  0  5   0;
  7   0  0  50  -50  1.03  10  1  40  0;
  20  3  0  9   -9   1.02  10  1  5   0;
  20  2  0  9   -9   1.02  10  1  5   0;
];
mpc.branch = [
  7   13   0.004  0.02  0.03  0  0  0  0     0    0;
  7   12   0.003  0.015 0.04  0  0  0  0     0    1;
  12  13   0      5e-6  0     0  0  0  0     0    1;
  13  20   0.004  0.02  0.03  0  0  0  0     0    1;
  20  7    0.006  0.025 0.05  0  0  0  0     0    1;
  13  40   0.002  0.06  0     0  0  0  0.97  30   1;
  40  41   0.02   0.03  0     0  0  0  0     0    1;
  41  500  0.1    0.6   0     0  0  0  1     150  1;
  20  99   0.01   0.03  0     0  0  0  0     0    0;
];
