-- Stores a change and moves the newest version up to it, never down.
-- KEYS: the version, the change. ARGV: the version, the documents or nothing, their lifetime.
if ARGV[2] ~= '' then
  redis.call('SET', KEYS[2], ARGV[2], 'EX', ARGV[3])
end
if tonumber(redis.call('GET', KEYS[1]) or 0) < tonumber(ARGV[1]) then
  redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[3])
end
return 1
