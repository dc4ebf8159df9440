-- Drops the expired counters among the next few hundred, and gives a lifetime to any key that has
-- none yet. Returns the next cursor, and how many fields were dropped and seen.
-- KEYS: counters, then the others. ARGV: the time or 0, the cursor, the keys' lifetime.
local now = tonumber(ARGV[1])
if now == 0 then
  local clock = redis.call('TIME')
  now = clock[1] * 1000 + math.floor(clock[2] / 1000)
end
local page = redis.call('HSCAN', KEYS[1], ARGV[2], 'COUNT', 400)
local fields, dropped = page[2], 0
for i = 1, #fields, 2 do
  if struct.unpack('>I6', fields[i + 1]) <= now then
    dropped = dropped + redis.call('HDEL', KEYS[1], fields[i])
  end
end
for _, key in ipairs(KEYS) do
  redis.call('EXPIRE', key, ARGV[3], 'NX')
end
return { page[1], dropped, #fields / 2 }
