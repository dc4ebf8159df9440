-- This script makes sure that all of a workspace's keys exist, and renews their lifetime. If any is
-- missing it starts them all afresh, since slots and reservations must agree. It returns the state.
-- KEYS: the state, where format 1's counters are moved to, the bins, and the indexes of leases.
-- ARGV: the keys' lifetime, a fresh state, and one that says it is importing.
local kind = redis.call('TYPE', KEYS[1]).ok
if kind == 'hash' then
  -- From here on, the scripts of format 1 find a key of the wrong type and fail.
  redis.call('RENAME', KEYS[1], KEYS[2])
end
local fresh = kind ~= 'string' or redis.call('EXISTS', unpack(KEYS, 3)) < #KEYS - 2
for i = 3, #KEYS do
  if fresh then
    redis.call('UNLINK', KEYS[i])
    redis.call(i > #KEYS - INDEXES and 'ZADD' or 'HSET', KEYS[i], '+inf', '')
  end
  redis.call('EXPIRE', KEYS[i], ARGV[1])
end
local state = fresh and ARGV[2 + redis.call('EXISTS', KEYS[2])] or redis.call('GET', KEYS[1])
redis.call('SET', KEYS[1], state, 'EX', ARGV[1])
return state
