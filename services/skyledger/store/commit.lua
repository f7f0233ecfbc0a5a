-- The atomic commit. Returns 1 if it is written, now or by an earlier try, and 0 on a conflict.
-- ARGV: key prefix, stamp, then groups that each begin with a verb and a count of arguments.
-- All GUARD groups come first, so a conflict writes nothing.
local prefix, stamp = ARGV[1], ARGV[2]
local receipt = prefix .. 'receipt:' .. stamp
if redis.call('EXISTS', receipt) == 1 then
  return 1
end

local at = 3
while at <= #ARGV do
  local verb, first, last = ARGV[at], at + 2, at + 1 + tonumber(ARGV[at + 1])
  if verb == 'GUARD' then -- table, then keys with the stamps that were read ('' for no row)
    for i = first + 1, last, 2 do
      local row = redis.call('HGET', ARGV[first], ARGV[i])
      if (row and string.sub(row, 1, #stamp) or '') ~= ARGV[i + 1] then
        return 0
      end
    end
  elseif verb == 'LOG' then -- log, keys changed, entries to keep
    local version = redis.call('HINCRBY', prefix .. 'versions', ARGV[first], 1)
    redis.call('XADD', ARGV[first], 'MAXLEN', '~', ARGV[last], string.format('%d-0', version),
      'stamp', stamp, 'keys', ARGV[first + 1])
  else
    redis.call(verb, unpack(ARGV, first, last))
  end
  at = last + 1
end

-- The client repeats a call whose answer it did not get.
redis.call('SET', receipt, 1, 'EX', 600)
return 1
