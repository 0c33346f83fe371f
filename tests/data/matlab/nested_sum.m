function total = nested_sum(n)
  total = 0;
  for k = 1:n, add(k); end
  function add(x)
    total = total + x*n;
  end
end
