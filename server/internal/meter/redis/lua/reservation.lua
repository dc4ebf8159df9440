-- An open reservation is a field of the hash OPEN: its instant, the end of its lease, whether a
-- retry has been given it, its nonce, the names of its slot counters, and the caller's payload.
--
-- SLOTS is a sorted set in byte order, with a member for each slot: the counter, the end of the
-- lease and the nonce. Counting a range gives the live slots, so an ended lease needs no cleaning
-- before it stops counting.
--
-- DUE finds ended leases. A member is the ids that one call admitted with one lease.
local HEADER, NONCE, SLOT_LIST = '>I7I6B', 15, 23
local held = idCount > 0 and call('HMGET', OPEN, unpack(input, IDS + 1, SHAPES)) or {}
local heldChanged, leases, freed = {}, {}, nil

local function slotPrefix(c)
  local name = input[NAMES + c]
  return pack('>I2c0', #name, name)
end

-- probeSlots returns the number of live slots, and the wait for one more.
local function probeSlots(c, capacity)
  local prefix = slotPrefix(c)
  local from, to = '[' .. prefix .. pack('>I6', now + 1), '(' .. prefix .. '\255'
  local used = call('ZLEXCOUNT', SLOTS, from, to)
  if used < capacity then
    return used, 0
  end
  local soonest = call('ZRANGEBYLEX', SLOTS, from, to, 'LIMIT', used - capacity, 1)[1]
  return used, min(SLOT_WAIT, unpackBytes('>I6', soonest, #prefix + 1) - now)
end

local function announce(name)
  if now < announceUntil then
    freed = freed or {}
    freed[name] = true
  end
end

-- moveSlots removes a reservation's slots that end at from, and adds ones that end at to. Either
-- may be nil. A slot that was released stays released.
local function moveSlots(value, from, to)
  local size, offset = unpackBytes('>I2', value, SLOT_LIST)
  local stop = offset + size
  while offset < stop do
    local start, nonce, name = offset, sub(value, NONCE, SLOT_LIST - 1), nil
    name, offset = unpackBytes('>I2c0', value, offset)
    local prefix = sub(value, start, offset - 1)
    if not from or call('ZREM', SLOTS, prefix .. pack('>I6', from) .. nonce) == 1 then
      if to then
        call('ZADD', SLOTS, 0, prefix .. pack('>I6', to) .. nonce)
      else
        announce(name)
      end
    end
  end
end

local function leaseOf(expires)
  local lease = leases[expires]
  if not lease then
    lease = { count = 0 }
    leases[expires] = lease
  end
  return lease
end

local function open(r, body, duration, hasSlots)
  local expires = now + duration
  local lease = leaseOf(expires)
  if lease.instant ~= instant then
    lease.instant, lease.header = instant, pack(HEADER, instant, expires, 0)
  end
  local count = lease.count + 1
  lease.count, lease[count] = count, input[IDS + r]
  held[r], heldChanged[r] = lease.header .. body, true
  if hasSlots then
    moveSlots(held[r], nil, expires)
  end
end

-- find returns a reservation if it is open under this nonce, then its header.
local function find(r, nonce)
  local value = held[r]
  if value then
    local at, expires, shared, found = unpackBytes('>I7I6Bc8', value)
    if found == nonce then
      return value, at, expires, shared
    end
  end
end

local function close(r, value, expires)
  moveSlots(value, expires, nil)
  held[r], heldChanged[r] = false, true
end

-- The three operations below carry a reservation's number, its nonce and a lease.
local function renew(i)
  local r = input[i]
  local value, at, expires, shared = find(r, input[i + 1])
  if not value or expires <= now then
    reply(ABSENT, instant)
    return i + 3
  end
  local later = now + input[i + 2]
  if later > expires then
    moveSlots(value, expires, later)
    held[r], heldChanged[r] = pack(HEADER, at, later, shared) .. sub(value, NONCE), true
    local lease = leaseOf(later)
    lease.count = lease.count + 1
    lease[lease.count] = input[IDS + r]
  end
  reply(DONE, instant, max(later, expires))
  return i + 3
end

local function release(i)
  local value, _, expires = find(input[i], input[i + 1])
  if value then
    moveSlots(value, expires, nil)
  end
  reply(value and DONE or ABSENT, instant)
  return i + 3
end

local function forget(i)
  local value, _, expires = find(input[i], input[i + 1])
  if value then
    close(input[i], value, expires)
  end
  reply(value and DONE or ABSENT, instant)
  return i + 3
end

local function storeReservations()
  local opened, openedSize, closed, closedSize = {}, 0, {}, 0
  for r = 1, idCount do
    if heldChanged[r] and held[r] then
      opened[openedSize + 1], opened[openedSize + 2] = input[IDS + r], held[r]
      openedSize = openedSize + 2
    elseif heldChanged[r] then
      closedSize = closedSize + 1
      closed[closedSize] = input[IDS + r]
    end
  end
  if closedSize > 0 then
    call('HDEL', OPEN, unpack(closed))
    call('ZREM', DUE, unpack(closed))
  end
  if openedSize > 0 then
    call('HSET', OPEN, unpack(opened))
    for expires, lease in pairs(leases) do
      call('ZADD', DUE, expires, table.concat(lease))
    end
  end
end
