-- SLOTS is a sorted set in byte order, with a member for each slot: the counter, the end of the
-- lease and the nonce. Counting a range gives the live slots, so an ended lease needs no cleaning
-- before it stops counting.
local NONCE, SLOT_LIST = 15, 23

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
    file(r, later)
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
