function [a, b] = two_results(x, y)
if nargin < 2, y = 10; end
a = twice(x) + nargout;
if nargout < 2, return, end
b = y;

function z = twice(x)
z = 2*x;
