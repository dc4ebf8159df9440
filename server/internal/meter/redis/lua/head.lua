-- A scope's record is two fields. Its runs have all that is known of each counter. Its head has only
-- their levels: the lanes of each window, the usage of each period, and each gauge. Whatever its limits,
-- a scope is charged by adding to those levels and comparing them with ceilings that Go has worked out.
--
-- A head holds for one shape and one epoch, until a slice or a period ends. Before its levels it has:
--   slots, last    the slots held, and the time of the last charge
--   admits         how many requests it has taken
--   drained        when the gauges' levels were right
--   madeFor, till  what it holds for
--   settlesFrom    the earliest admission whose Settle it can take
local SLOTS, LAST_CHARGE, ADMITS, DRAINED, TILL, SETTLES_FROM, LEVELS = 1, 2, 3, 4, 6, 7, 7
local HEAD, HEAD_SIZE = '<dddddddddd', 80

-- charge adds the sums of the scope at a position in the call to its head, if they surely fit. It returns
-- the scope's field and where it ends. Every head has three levels or more, and the first two never drain.
local function charge(position, value)
  local field, after, stamp, requests, slotChange, mostSlots, earliest, charges, add1, add2, add3, ceiling1, ceiling2, ceiling3, drain, at =
    unpackBytes('<I2I4dI2i2ddBddddddd', scopeBytes, position)
  value = value or stored[field]
  if not value then
    return field, after
  end
  local slots, last, admits, drained, madeFor, till, settlesFrom, level1, level2, level3 = unpackBytes(HEAD, value)
  level3, slots = level3 - (now - drained) * drain, slots + slotChange
  level1, level2, level3 = level1 + add1, level2 + add2, (level3 > 0 and level3 or 0) + add3
  if madeFor ~= stamp + epoch or now >= till or earliest < settlesFrom or slots > mostSlots or slots < 0
    or level1 >= ceiling1 or level2 >= ceiling2 or level3 >= ceiling3 then
    return field, after
  end
  local head = pack(HEAD, slots, charges == 1 and now or last, admits + requests, now, madeFor, till, settlesFrom, level1, level2, level3)
  for from = HEAD_SIZE + 1, #value, 8 do
    add3, ceiling3, drain, at = unpackBytes('<ddd', scopeBytes, at)
    level3 = max(0, unpackBytes('<d', value, from) - (now - drained) * drain) + add3
    if level3 >= ceiling3 then
      return field, after
    end
    head = head .. pack('<d', level3)
  end
  changed[field] = head
  return field, after
end

local function unpackHead(value)
  return { unpackBytes('<' .. string.rep('d', #value / 8), value) }
end

local function packHead(head, levels)
  return pack('<' .. string.rep('d', LEVELS + max(3, levels)), unpack(head))
end
