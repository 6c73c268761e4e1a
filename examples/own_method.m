% A method for Octave: each stream along a strong singular direction of each hop.
%
%   design:
%     methods: [pdd, octave]
%     custom:
%       octave: {command: [octave-cli, examples/own_method.m]}

paths = argv();
p = load(paths{end - 1});
d = p.streams;

% With K > 1 sub-bands, each matrix has K as its first dimension. Here that goes last, also where K is 1.
K = p.subbands;
pages = @(H) permute(reshape(H, K, size(H, 1 + (K > 1)), []), [2 3 1]);
H_sr = pages(p.H_sr);
H_rd = pages(p.H_rd);

for k = 1:K
  [arrivals, ~, from_source] = svd(H_sr(:, :, k));
  [~, ~, from_relay] = svd(H_rd(:, :, k));
  F(:, :, k) = from_source(:, 1:d) * sqrt(p.power_s / (1 + p.kappa_s) / d);
  beams = from_relay(:, 1:d) * arrivals(:, 1:d)';
  % Half the relay's power goes to the signal, and the rest is left for noise and the distortion loop.
  G(:, :, k) = beams * sqrt(p.power_r / 2) / norm(beams * H_sr(:, :, k) * F(:, :, k), 'fro');
end
if K > 1
  F = permute(F, [3 1 2]);
  G = permute(G, [3 1 2]);
end

save('-v7', paths{end}, 'F', 'G');
