-- Returns how many members were due, then each ended reservation after its id. A member that
-- still has one is put off by the claim time; the others are dropped.
-- KEYS: open, due. ARGV: the time or 0, the claim time.
local now = tonumber(ARGV[1])
if now == 0 then
  local clock = redis.call('TIME')
  now = clock[1] * 1000 + math.floor(clock[2] / 1000)
end
local ID_SIZE, MOST_IDS = 12, 1000
local found, seen = {}, 0
local members = redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', now, 'LIMIT', 0, 250)
for _, member in ipairs(members) do
  local ids, before = {}, #found
  for offset = 1, #member, ID_SIZE do
    ids[#ids + 1] = string.sub(member, offset, offset + ID_SIZE - 1)
  end
  for i, value in ipairs(redis.call('HMGET', KEYS[1], unpack(ids))) do
    if value and struct.unpack('>I6', value, 8) <= now then
      found[#found + 1] = ids[i] .. value
    end
  end
  if #found > before then
    redis.call('ZADD', KEYS[2], now + ARGV[2], member)
  else
    redis.call('ZREM', KEYS[2], member)
  end
  seen = seen + #ids
  if seen >= MOST_IDS then
    break
  end
end
table.insert(found, 1, tostring(#members))
return found
