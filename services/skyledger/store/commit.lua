-- The atomic commit. Returns 1 if it is written, now or by an earlier try, 0 on a conflict,
-- and -1 while another writer has paused the store.
-- ARGV: key prefix, stamp, a MessagePack array of calls, each a verb with its arguments, the
-- token of the caller's own pause or '', and perhaps the stamp that the latest commit must have.
-- All GUARD calls come first, so a conflict writes nothing.
local prefix, stamp = ARGV[1], ARGV[2]
local receipt = prefix .. 'receipt:' .. stamp
if redis.call('EXISTS', receipt) == 1 then
  return 1
end
if (redis.call('GET', prefix .. 'pause') or '') ~= ARGV[4] then
  return -1
end
local latest = prefix .. 'latest-commit'
if ARGV[5] and (redis.call('GET', latest) or '') ~= ARGV[5] then
  return 0
end

for _, call in ipairs(cmsgpack.unpack(ARGV[3])) do
  local verb, key = call[1], call[2]
  if verb == 'GUARD' then -- table, then keys with the stamps that were read ('' for no row)
    for i = 3, #call, 2 do
      local row = redis.call('HGET', key, call[i])
      if (row and string.sub(row, 1, #stamp) or '') ~= call[i + 1] then
        return 0
      end
    end
  elseif verb == 'LOG' then -- log, keys changed, entries to keep
    local version = redis.call('HINCRBY', prefix .. 'versions', key, 1)
    redis.call('XADD', key, 'MAXLEN', '~', call[4], string.format('%d-0', version),
      'stamp', stamp, 'keys', call[3])
  else
    redis.call(unpack(call))
  end
end

redis.call('SET', latest, stamp)
-- The client repeats a call whose answer it did not get.
redis.call('SET', receipt, 1, 'EX', 600)
return 1
