% A method for Octave: each stream along a strong singular direction of each hop.
%
%   design:
%     methods: [pdd, octave]
%     custom:
%       octave: {command: [octave-cli, examples/own_method.m]}

paths = argv();
p = load(paths{end - 1});
d = p.streams;

[arrivals, ~, from_source] = svd(p.H_sr);
[~, ~, from_relay] = svd(p.H_rd);
F = from_source(:, 1:d) * sqrt(p.power_s / (1 + p.kappa_s) / d);
G = from_relay(:, 1:d) * arrivals(:, 1:d)';
% Half the relay's power goes to the signal, and the rest is left for noise and the distortion loop.
G = G * sqrt(p.power_r / 2) / norm(G * p.H_sr * F, 'fro');

save('-v7', paths{end}, 'F', 'G');
