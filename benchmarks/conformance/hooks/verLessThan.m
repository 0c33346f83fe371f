function older = verLessThan(varargin)
  % Files ask this of MATLAB, about which Octave knows nothing.
  older = false;
end
