function f = factorial_of(n)
  if n <= 1, f = 1; else, f = n*factorial_of(n - 1); end
end
