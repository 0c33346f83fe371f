function [first, varargout] = many_results(varargin)
  first = nargin;
  for k = 1:nargout - 1
    varargout{k} = varargin{k}^2;
  end
end
