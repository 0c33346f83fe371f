function n = count_up
global tally
persistent calls
if isempty(calls), calls = 0; end
calls = calls + 1; tally = 2*tally; n = calls;
